"""The kernel of the paper's case: the value of one marker, one kind of event, and no late entry."""
