"""From the models' posteriors to what is reported."""
