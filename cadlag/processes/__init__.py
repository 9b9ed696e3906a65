"""The objects that users write with: counts, hazards, integrals and laws."""
