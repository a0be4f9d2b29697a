use std::{env, fs, process::Command, sync::LazyLock};

use redis::{FromRedisValue, RedisResult};

use super::{Process, Scratch, free_port};
use crate::support::eventually;

pub(crate) struct Redis {
    pub(crate) process: Process,
    pub(crate) port: u16,
    command: Command,
    scratch: Scratch,
}

impl Redis {
    /// One server for the tests that neither stop it nor change its settings.
    pub(crate) fn shared() -> &'static Self {
        static SHARED: LazyLock<Redis> = LazyLock::new(|| Redis::start(""));
        &SHARED
    }

    /// `config` holds lines of `redis.conf`.
    pub(crate) fn start(config: &str) -> Self {
        Self::server("redis-server", config)
    }

    /// A server without `SET … IFEQ`, while a newer one is first on the `PATH`.
    pub(crate) fn older(config: &str) -> Self {
        let program = env::var("TEST_OLDER_REDIS").expect("tests/newer-servers/run sets this");
        Self::server(&program, config)
    }

    fn server(program: &str, config: &str) -> Self {
        let config = format!("save ''\nrepl-diskless-sync-delay 0\n{config}");
        Self::launch(program, &config, "eady to accept connections")
    }

    pub(crate) fn sentinel(config: &str) -> Self {
        Self::launch("redis-sentinel", config, "+monitor")
    }

    fn launch(program: &str, config: &str, ready: &str) -> Self {
        let (scratch, port) = (Scratch::new(), free_port());
        let path = scratch.file("redis.conf");
        fs::write(
            &path,
            format!("bind 127.0.0.1\nport {port}\ndir {:?}\n{config}\n", scratch.path()),
        )
        .unwrap();
        let mut command = Command::new(program);
        command.arg(path);
        Self {
            process: Process::start(&mut command, &scratch, "KILL", ready),
            port,
            command,
            scratch,
        }
    }

    /// A replica that has caught up.
    pub(crate) async fn replica(&self) -> Self {
        let replica = Self::start(&format!("replicaof 127.0.0.1 {}", self.port));
        replica.until("INFO replication", "master_link_status:up").await;
        replica
    }

    pub(crate) fn restart(&mut self) {
        self.process.kill();
        let ready = "eady to accept connections";
        self.process = Process::start(&mut self.command, &self.scratch, "KILL", ready);
    }

    pub(crate) fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub(crate) fn connection(&self) -> redis::Connection {
        redis::Client::open(self.url()).unwrap().get_connection().unwrap()
    }

    pub(crate) fn try_ask<T: FromRedisValue>(&self, line: &str) -> RedisResult<T> {
        let words: Vec<_> = line.split(' ').collect();
        let mut connection = redis::Client::open(self.url())?.get_connection()?;
        redis::cmd(words[0]).arg(&words[1..]).query(&mut connection)
    }

    pub(crate) fn ask<T: FromRedisValue>(&self, line: &str) -> T {
        self.try_ask(line).unwrap()
    }

    pub(crate) fn has_ifeq(&self) -> bool {
        let refusal = self.try_ask::<()>("SET absent a IFEQ b").err();
        !refusal.is_some_and(|error| error.to_string().contains("syntax error"))
    }

    /// How often the command has run or failed, also in scripts.
    pub(crate) fn calls(&self, command: &str) -> usize {
        let stats = self.ask::<String>("INFO commandstats");
        let count = stats.split(&format!("cmdstat_{command}:calls=")).nth(1);
        count.map_or(0, |rest| rest.split(',').next().unwrap().parse().unwrap())
    }

    pub(crate) async fn until(&self, line: &str, words: &str) {
        // Sentinel closes every client's connection as it promotes a replica.
        let answer = || self.try_ask::<redis::Value>(line);
        let says = || answer().is_ok_and(|answer| format!("{answer:?}").contains(words));
        eventually(words, async || says().then_some(())).await;
    }
}

/// Three primaries, with a third of the slots each.
pub(crate) struct Cluster {
    pub(crate) nodes: Vec<Redis>,
    bus_port: u16,
}

impl Cluster {
    pub(crate) async fn start() -> Self {
        let bus_port = free_port();
        let mut cluster = Self { nodes: vec![Self::node(bus_port)], bus_port };
        for _ in 1..3 {
            cluster.nodes.push(cluster.join().await);
        }
        for (node, slots) in cluster.nodes.iter().zip(["0 5460", "5461 10922", "10923 16383"]) {
            node.ask::<()>(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
        }
        for node in &cluster.nodes {
            node.until("CLUSTER INFO", "cluster_state:ok").await;
        }
        cluster
    }

    fn node(bus_port: u16) -> Redis {
        Redis::start(&format!(
            "cluster-enabled yes\ncluster-port {bus_port}\ncluster-node-timeout 3000"
        ))
    }

    /// A new node without slots, once every other knows it.
    pub(crate) async fn join(&self) -> Redis {
        let node = Self::node(free_port());
        node.ask::<()>(&format!("CLUSTER MEET 127.0.0.1 {} {}", self.nodes[0].port, self.bus_port));
        for other in &self.nodes {
            other.until("CLUSTER NODES", &node.ask::<String>("CLUSTER MYID")).await;
            node.until("CLUSTER NODES", &other.ask::<String>("CLUSTER MYID")).await;
        }
        node
    }
}
