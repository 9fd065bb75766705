"""Taking an unknown plant to a level, leg by leg: each is planned on all that the legs so far have shown."""
