"""Reading and writing pictures, colour, the descriptor and restoration."""
