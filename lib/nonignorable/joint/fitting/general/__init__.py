"""The kernel beyond the paper's case: several markers, other associations, late entry and competing events."""
