"""Back ends run ranges of replications of a kernel; they know no queueing theory."""
