"""What every daemon needs: tasks and signals, logs, an HTTP server, a database, systemd."""
