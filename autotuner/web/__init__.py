"""The live page: a process of its own, so that no browser can delay a sample."""
