import pytest

from torchopt_ls.cli.options import parse
from torchopt_ls.cli.table import read_table


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Reads a file whose target is called `bought`."""
    path = tmp_path_factory.mktemp("tables") / "t.csv"

    def read(contents, *flags):
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return read_table(parse([str(path), "--target", " bought", *flags]))

    return read
