"""Save and recognise studies, checkpoints and optimizers."""
