"""The private package behind `compress`: post-training pruning from unlabelled inputs."""
