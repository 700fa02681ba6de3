"""The reconstructions of Lasinger et al., "the paper": their IPR, and MART as its baseline."""
