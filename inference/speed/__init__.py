"""Every trick that leans on the compiler. With the switch off, each is plain JAX."""
