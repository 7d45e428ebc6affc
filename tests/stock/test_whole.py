"""The ledger stays whole, on SQLite and on PostgreSQL: builds at once, and kills."""

import subprocess
import sys
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import ledgers
import psycopg
import pytest
from ledgers import PASSWORD, even_lot, fill, made_up

from battgrade.errors import InputError
from battgrade.stock import building
from battgrade.stock.ledger import Ledger

OLD_RUN = Path(__file__).parents[1] / "stored" / "format_1" / "run"
# Dies once all but the history has been written.
KILLED = """
import os, sys
from sqlalchemy import Engine, event
from battgrade.cli.main import main

@event.listens_for(Engine, "before_cursor_execute")
def die(connection, cursor, statement, *more):
    if statement.startswith("INSERT INTO battgrade_events"):
        os.kill(os.getpid(), 9)

main(sys.argv[1:])
"""


@pytest.fixture(scope="module")
def server():
    if (programs := ledgers.postgres_programs()) is None:
        pytest.skip("PostgreSQL's initdb is not installed")
    with ledgers.postgres(programs) as url:
        yield url


def new_database(server):
    with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {(name := f'd{uuid.uuid4().hex}')}")
    return f"{server}/{name}"


@pytest.fixture(params=["sqlite", "postgresql"])
def address(request, tmp_path):
    on_a_server = request.param == "postgresql"
    return new_database(request.getfixturevalue("server")) if on_a_server else str(tmp_path / "shop?#.db")


def test_of_two_builds_at_once_exactly_one_succeeds(cli, address, monkeypatch):
    fill(address, made_up("lot", even_lot(4)))
    plans = [building.read_plan(cli("bin", f"stock={address}", f"pack.parallel={n}").out) for n in (1, 2)]
    both_checked, check = threading.Barrier(2), building._require_as_planned

    def check_and_wait(*given):
        """Without turns, both would find the modules free before either takes them."""
        check(*given)
        with pytest.raises(threading.BrokenBarrierError):
            both_checked.wait(0.7)

    monkeypatch.setattr(building, "_require_as_planned", check_and_wait)
    with ThreadPoolExecutor(2) as threads:
        builds = [threads.submit(building.build, Ledger(address), plan, "P") for plan in plans]
    (won,), (lost,) = (
        [each for each in builds if bool(each.exception()) == failed] for failed in (False, True)
    )
    assert isinstance(lost.exception(), InputError) and "is built" in str(lost.exception())
    listed = cli("stock", f"stock={address}")
    assert set(listed.table("stock")["pack_serial"]) == {pack["serial"] for pack in won.result()[0]}
    assert len(listed.table("history").filter(event="built")) == 4


def test_benches_that_start_a_ledger_at_once_book_a_run_once(cli, address):
    with ThreadPoolExecutor(3) as threads:
        told = list(threads.map(lambda _: fill(address, made_up("lot", even_lot(4)))[0], range(3)))
    assert sum(line.startswith("Booked") for line in told) == 1
    assert len(cli("stock", f"stock={address}").table("history")) == 4


@pytest.mark.parametrize("command", ["stock", "build"])
def test_a_kill_in_the_middle_changes_nothing(cli, address, command, tmp_path):
    fill(address, made_up("lot", even_lot(8)[4:]))
    stock = f"stock={address}"
    words = [command, stock, f"add={OLD_RUN}" if command == "stock" else f"input={cli('bin', stock).out}"]
    before = cli("stock", stock)
    killed = subprocess.run([sys.executable, "-P", "-c", KILLED, *words, "out=killed"], cwd=tmp_path)
    assert killed.returncode in (-9, 9)
    after = cli("stock", stock)
    assert all(after.table(name).equals(before.table(name)) for name in ("stock", "history"))
    assert cli(*words).status == 0
    assert len(cli("stock", stock).table("history")) == (6 if command == "stock" else 8)


def test_every_change_works_and_no_password_is_shown_or_stored(cli, server, tmp_path):
    stock = f"stock={new_database(server)}"
    done = [cli("grade", f"input={OLD_RUN}", "prefect.enabled=false", stock)]
    done += [cli("bin", stock, "pack.series=1", "pack.parallel=1", "-m", "pack.count=1,2")]
    done += [cli("build", stock, f"input={done[1].out / '0'}")]
    done += [cli("stock", stock, "dismantle=PACK-000001", "regrade=true", "hold=M001", "show=M001")]
    assert [each.status for each in (done[0], *done[2:])] == [0, 0, 0]
    wrong = stock.replace(PASSWORD, f"{PASSWORD}x")
    mistakes = [
        wrong,
        stock.replace("stock=", "add="),
        stock.partition("=")[2],
        stock.replace("postgresql", "my"),
    ]
    mistakes += [stock.replace("@", "@x@"), f"{stock.replace(f':{PASSWORD}', '')}x?password={PASSWORD}"]
    refused = [cli("stock", f"stock={tmp_path / 'a.db'}", word) for word in mistakes]
    assert {each.status for each in refused} == {2}
    done += [*refused, cli("stock", stock, "--cfg", "job")]
    done += [cli("grade", f"input={OLD_RUN}", "prefect.enabled=false", wrong)]
    assert done[-1].status == 1
    assert not any(PASSWORD in each.stdout + each.stderr for each in done)
    assert not [
        file for file in tmp_path.rglob("*") if file.is_file() and PASSWORD.encode() in file.read_bytes()
    ]
