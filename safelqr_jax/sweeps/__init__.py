"""Many simulations: tasks, resume and Dask."""
