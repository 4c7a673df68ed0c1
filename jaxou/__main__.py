"""`python -m jaxou` is the `jaxou` command."""

from jaxou.cli import app

app(prog_name="jaxou")
