"""Files as instruments and people save them."""
