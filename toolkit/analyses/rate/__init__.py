"""Heart rate from any cardiac signal, by tracking its harmonics."""
