"""Results as files of JSON and arrays, which later versions open and which run no code."""
