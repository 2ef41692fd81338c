"""Users' functions as jaxprs and constants, so that a compiled program is shared only rightly."""
