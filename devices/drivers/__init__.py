"""One plain protocol class for each instrument model. None has run on physical hardware."""
