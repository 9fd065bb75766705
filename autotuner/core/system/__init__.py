"""All that differs between Linux, macOS and Windows. No other file asks which of them this is."""
