"""The parts of a design's picture. Each is drawn on axes that it is given."""
