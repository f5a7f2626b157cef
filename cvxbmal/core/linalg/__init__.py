"""Linear algebra on rows: their information and sensitivities, QR roots, and rank."""
