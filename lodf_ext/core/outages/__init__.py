"""The one outage algebra, and the factors that follow from it."""
