"""Models of times that are not seen: intervals, rectangles and panel counts."""
