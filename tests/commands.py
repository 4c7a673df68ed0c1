from typer.testing import CliRunner

from jaxou.cli import app


def jaxou(*arguments):
    """Run the command line in this process. A traceback fails the test."""
    return CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
