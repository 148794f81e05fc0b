"""Questions that take further runs to answer: what a fault costs, and whether trials are independent."""
