"""Laws whose intensity is read from the current row of the data, restated so that one derivation serves any width."""
