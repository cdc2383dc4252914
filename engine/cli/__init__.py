"""The `rollfolio` command. Each command imports what it needs only when it runs."""

from rollfolio.engine.cli.app import main as main
