"""What is known when: filtrations and stopping times."""
