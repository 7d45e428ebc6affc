"""The interlocks: what stands between a protocol and a source of current."""
