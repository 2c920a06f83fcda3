"""The library's functions that build and score maps. The commands are shells over them."""
