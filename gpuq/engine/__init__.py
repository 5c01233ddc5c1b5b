"""The run loop and what surrounds it: sums, stopping, shards, clusters, sizing. It knows no estimator."""
