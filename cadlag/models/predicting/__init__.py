"""What a fitted law says of a new subject, with the errors of all the estimates carried through."""
