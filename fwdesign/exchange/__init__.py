"""Exact designs, by rounding and exchange. (`fwdesign.exact` is the function, hence this name.)"""
