"""Files as people save them: bytes to text, text to a grid of cells, the grid to a table, and cells to values."""
