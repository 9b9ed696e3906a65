"""Instrumental variables: the effect of an exposure that shares unmeasured causes with the event."""
