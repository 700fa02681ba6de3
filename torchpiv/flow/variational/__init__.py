"""The paper's flow: descriptors or windows, a regularizer, and a pyramid of warps."""
