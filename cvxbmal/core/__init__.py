"""The problem, the pool, the criteria and the certificate: what every solver shares."""
