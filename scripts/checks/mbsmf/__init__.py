"""A test MB-SMF and NEF, which validates every request against 3GPP's OpenAPI files."""
