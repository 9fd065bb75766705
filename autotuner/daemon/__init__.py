"""Many rigs, commanded over MQTT and from the live page."""
