"""The host: requests, devices, progress, the dataset and its storage."""
