import pytest

from splathloc.errors import InputError
from splathloc.service.settings import read_settings


@pytest.fixture
def config(tmp_path):
    def write(text):
        (tmp_path / "settings.toml").write_text(f"[serve]\n{text}\n")
        return tmp_path / "settings.toml"

    return write


def test_flags_win_over_variables_and_variables_over_the_file(config, monkeypatch):
    monkeypatch.setenv("SPLATHLOC_MAX_QUEUE", "2")
    monkeypatch.setenv("SPLATHLOC_MAX_STREAMS", "2")
    monkeypatch.setenv("SPLATHLOC_MAX_BATCH", "")
    file = config("max_batch = 1\nmax_queue = 1\nmax_streams = 1")
    settings = read_settings(file, max_queue=None, max_streams=3)
    assert (settings.max_batch, settings.max_queue, settings.max_streams) == (1, 2, 3)


def test_misspelt_key_or_variable_is_an_error(config, monkeypatch):
    with pytest.raises(InputError, match="max_quue: no such setting"):
        read_settings(config("max_quue = 1"))
    monkeypatch.setenv("SPLATHLOC_TOKENS_FILE", "tokens")
    with pytest.raises(InputError, match="SPLATHLOC_TOKENS_FILE"):
        read_settings()


@pytest.mark.parametrize("name", ["ISA", "TEST_SCENES", "SERVICE_HOST", "PORT_50051_TCP", "METRICS_PORT"])
def test_variables_of_other_programs_are_left_alone(monkeypatch, name):
    plain = read_settings()
    monkeypatch.setenv(f"SPLATHLOC_{name}", "1")
    assert read_settings() == plain


@pytest.mark.parametrize("listen", ["0.0.0.0:50051", "[::]:50051"])
def test_listening_beyond_loopback_takes_authentication_or_a_flag(listen):
    tls = {"tls_cert": "a.pem", "tls_key": "a.key"}
    for unguarded in ({}, tls):
        with pytest.raises(InputError, match="--allow-unauthenticated"):
            read_settings(listen=listen, **unguarded)
    for guard in (
        {"token_file": "tokens"},
        {"tls_client_ca": "b.pem", **tls},
        {"allow_unauthenticated": True},
    ):
        assert str(read_settings(listen=listen, **guard).listen) == listen


def test_default_addresses_are_loopback():
    settings = read_settings()
    assert settings.listen.host == settings.metrics_listen.host == "127.0.0.1"
    assert str(read_settings(listen="localhost:1").listen) == "127.0.0.1:1"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"listen": "50051"}, "listen"),
        ({"listen": "127.0.0.1:70000"}, "listen"),
        ({"tls_cert": "a.pem"}, "tls_key"),
        ({"tls_client_ca": "a.pem"}, "tls_cert"),
        ({"http_listen": "0.0.0.0:8080"}, "anyone who can reach"),
        ({"allow_origin": ["https://ar.example"]}, "needs http_listen"),
        ({"http_listen": "127.0.0.1:1", "allow_origin": ["*"]}, "not an origin"),
        ({"http_listen": "127.0.0.1:1", "allow_origin": "https://ar.example/page"}, "not an origin"),
        ({"max_queue": 0}, "max_queue"),
        ({"max_message_mb": 500}, "max_queue_mb"),
    ],
)
def test_impossible_setting_is_named(flags, cause):
    with pytest.raises(InputError, match=cause):
        read_settings(**flags)
