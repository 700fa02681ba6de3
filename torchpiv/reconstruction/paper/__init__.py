"""The reconstructions of the paper: IPR as published, and MART."""
