"""The paper's experiments. Run each as `python -m benchmarks.paper.<name>`."""
