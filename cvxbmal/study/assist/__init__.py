"""Using columns that predict the response: to set the chances of a robust draw, and to sharpen a weighted fit."""
