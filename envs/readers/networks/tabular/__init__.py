"""Networks from tables of lines and loads, as they are written for us or posted elsewhere."""
