"""What a design will be able to tell, before it is run: power, confounding and prediction."""
