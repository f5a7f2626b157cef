"""Several aims at once: multipliers make them one weighted sum, whose tangent is the certificate."""
