"""The one model of redispatch after an outage, which remedies and the corrective moves of a dispatch share."""
