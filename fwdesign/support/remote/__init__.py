"""Objects behind URLs. fsspec and its clients are imported only when a URL is opened."""
