"""A broker set up as the deployment guide says, with a folder for /etc/mosquitto and loopback for the network."""

import grp
import os
import re
import shutil
import subprocess
from pathlib import Path

from tests.peers.mosquitto import Mosquitto

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def certify(folder, changes=None):
    """Runs the guide's commands. They leave ca.crt and ca.key in the folder, and the broker's files in certs/."""
    guide = (ROOT / "docs" / "deployment.md").read_text(encoding="utf-8")
    section = guide.partition("### Certificates")[2].partition("\n## ")[0]
    script = "".join(re.findall(r"^```sh\n(.*?)^```", section, re.S | re.M))
    here = {
        "DNS:broker.example,IP:192.0.2.10": "DNS:localhost,IP:127.0.0.1",
        "/etc/mosquitto": str(folder),
        "-g mosquitto": f"-g {grp.getgrgid(os.getgid()).gr_name}",
    }
    for printed, used in (here | (changes or {})).items():
        assert printed in script
        script = script.replace(printed, used)
    (folder / "certs").mkdir()
    done = subprocess.run(["sh", "-euc", script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def certify_client(folder):
    key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc", "-keyout", "client.key")
    issuer = ("-CA", "ca.crt", "-CAkey", "ca.key")
    command = ["openssl", "req", "-x509", *key, *issuer, "-out", "client.crt", "-subj", "/CN=client"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def shipped_broker(folder, *, client_certificates=False):
    """Each user's password is `secret-` and the name."""
    passwords = folder / "autotuner.passwords"
    passwords.write_text(
        "".join(f"{user}:secret-{user}\n" for user in ("lab", "watcher", "operator", "homeassistant"))
    )
    subprocess.run(["mosquitto_passwd", "-U", passwords], check=True, capture_output=True)
    shutil.copy(DEPLOY / "mosquitto.acl", folder / "autotuner.acl")
    settings = (DEPLOY / "mosquitto.conf").read_text().replace("/etc/mosquitto", str(folder))
    if client_certificates:
        settings = re.sub("#(cafile|require_certificate)", r"\1", settings)
    return Mosquitto(folder, settings.replace("listener 8883", "listener {port} 127.0.0.1"))
