"""Distribution factors as labelled frames."""
