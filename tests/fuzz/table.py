"""Every parser of ours, with the errors that it may raise."""

from otbr_srpl.service._backup.archive import BackupError
from otbr_srpl.service.errors import ConfigError
from otbr_srpl.thread.dataset import DatasetError
from otbr_srpl.thread.joiner._retrieval import RetrievalError
from otbr_srpl.thread.joiner.admission import JoinError
from otbr_srpl.thread.link import LinkError
from otbr_srpl.thread.netdata import NetworkDataError
from otbr_srpl.thread.packet.packing import PacketError
from tests.fuzz import (
    backup,
    codes,
    configuration,
    differential,
    keyboard,
    lan,
    mesh,
    partners,
    trust,
    unicast,
)
from tests.fuzz.target import Target

TARGETS = {
    "dns": Target(differential.compare, (), unicast.messages),
    "srp": Target(unicast.srp, (), unicast.requests),
    "dso": Target(lan.dso, (), lan.conversations, 8000),
    "mdns": Target(lan.mdns, (), lan.packets),
    "heartbeat": Target(partners.heartbeat, (), partners.heartbeats, 600),
    "shared": Target(partners.shared, (), partners.shared_values),
    "guest": Target(trust.guest, (), lambda: trust.conversations(trust.NO_KEY), 8000),
    "proofs": Target(trust.partner, (), lambda: trust.conversations(trust.KEY), 8000),
    "trust": Target(trust.stored, (), trust.stored_values),
    "paste": Target(keyboard.paste, (DatasetError,), keyboard.pastes),
    "words": Target(keyboard.words, (), keyboard.typed_words, 300),
    "history": Target(keyboard.history, (), keyboard.history_files),
    "config": Target(configuration.load, (ConfigError,), configuration.files, 2000),
    "backup": Target(backup.backup, (BackupError,), backup.backups, 3000),
    "store": Target(backup.store, (), backup.stores, 5000),
    "spinel": Target(mesh.spinel, (), mesh.spinel_frames),
    "mac": Target(mesh.mac, (PacketError,), mesh.radio_frames, 127),
    "lowpan": Target(mesh.sixlowpan, (), mesh.frame_payloads, 2500),
    "mle": Target(mesh.mesh_link, (PacketError,), mesh.mle_messages, 600),
    "coap": Target(mesh.constrained, (PacketError,), mesh.coap_messages),
    "dtls": Target(mesh.dtls, (JoinError,), mesh.handshakes),
    "code": Target(codes.typed, (LinkError,), codes.typed_codes, 300),
    "retrieval": Target(codes.retrieval, (RetrievalError,), codes.attempts, 2500),
    "retrieved": Target(codes.response, (RetrievalError,), codes.responses, 600),
    "agent": Target(codes.agent_output, (LinkError,), codes.agent_outputs),
    "dataset": Target(mesh.dataset, (DatasetError,), mesh.datasets, 600),
    "netdata": Target(mesh.network_data, (NetworkDataError,), mesh.network_datas, 255),
}
