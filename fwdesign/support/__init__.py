"""Small things that every layer may use. Nothing here knows of designs."""
