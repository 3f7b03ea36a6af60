"""`flowfold top`, in a pipe and in a terminal."""

import re
import shlex

from appliance.traffic import generate, prompt_rule
from support import Exporter, binary, flowfold, free_port, need_program, run, wait_until


def test_one_report(mediator):
    running = mediator({"rules": [prompt_rule("names", "interfaceName")]})
    running.send(b"junk", Exporter().message({"interfaceName": "a\x1b[2Jb", "octetDeltaCount": 4321}))
    running.wait_for(lambda stats: stats["rules"][0]["top_rows"])
    report = flowfold("top", f"http://127.0.0.1:{running.status_port}/", "--once", "--delay", 0.1).stdout
    assert "\x1b" not in report and "lost datagrams: unknown_version 1" in report
    assert re.search(r"^127\.0\.0\.1 +IPFIX +0 +1 ", report, re.MULTILINE)
    assert re.search(r"^1 +a\\u\{1b\}\[2Jb +4321", report, re.MULTILINE)


def test_no_mediator():
    address = f"127.0.0.1:{free_port()}"
    error = flowfold("top", address, code=1).stderr
    assert address in error and "refused" in error


def test_in_a_terminal_it_redraws_outlives_the_mediator_and_restores_the_terminal(mediator, tmp_path, cleanup):
    running = mediator({"rules": [prompt_rule("protocols", "protocolIdentifier")]})
    tmux = [need_program("tmux"), "-S", tmp_path / "tmux", "-f", "/dev/null"]
    top = shlex.join([str(binary()), "top", f"127.0.0.1:{running.status_port}", "--delay", "0.2"])
    script = f'before=$(stty -g); {top}; echo "exit $?"; [ "$before" = "$(stty -g)" ] && echo restored; sleep 60'
    run(*tmux, "new-session", "-d", "-x", 80, "-y", 30, "sh", "-c", script)
    cleanup.callback(run, *tmux, "kill-server")

    def shows(pattern: str) -> None:
        def screen() -> str:
            return run(*tmux, "capture-pane", "-p").stdout

        wait_until(lambda: re.search(pattern, screen(), re.MULTILINE), lambda: f"{pattern} in\n{screen()}")

    shows(r"\Aflowfold .*: ready")
    generate(running, 3000)
    shows(r"^127\.0\.0\.1 +IPFIX .* 3k ")
    running.stop()
    shows("does not answer")
    run(*tmux, "send-keys", "q")
    shows("^exit 0\nrestored$")
