use super::*;

impl Rig {
    fn pass(&self, token: u64) -> Pass {
        let expires = Expiry::after(self.host.wall_clock(), Duration::from_secs(60));
        Pass { token: TokenId(token), expires, issued: node::Epoch(1) }
    }

    fn link_with(&self, token: Token) -> Link<Echo, Echo> {
        Link::new(&self.host, self.route, token.into(), Patience::UpTo(Duration::from_secs(1)))
    }
}

#[test]
fn a_token_of_another_cluster_or_with_an_altered_pass_is_refused() {
    let rig = Rig::new(1);
    let genuine = Key::new([1; 32]).issue(rig.pass(1));
    let prolonged = Pass { expires: Expiry::NEVER, ..genuine.pass };
    for token in [
        Key::new([2; 32]).issue(rig.pass(1)),
        Key::from(genuine.clone()).issue(rig.pass(2)),
        Token { pass: rig.pass(2), ..genuine.clone() },
        Token { pass: prolonged, ..genuine.clone() },
    ] {
        let outcome = rig.simulation.run(rig.link_with(token).call(delayed(0)));
        assert!(outcome.unwrap_err().to_string().contains("the token is wrong"));
    }
    rig.simulation.run(rig.link_with(genuine).call(delayed(0))).unwrap();
}

#[test]
fn a_token_expires_on_an_open_connection_too() {
    let rig = Rig::new(1);
    let link = rig.link_with(Key::new([1; 32]).issue(rig.pass(1)));
    rig.simulation.run(async {
        link.call(delayed(0)).await.unwrap();
        rig.host.sleep(Duration::from_secs(61)).await;
        assert!(link.call(delayed(0)).await.unwrap_err().to_string().contains("has expired"));
    });
}

#[test]
fn a_bearer_keeps_its_id_but_cannot_choose_it() {
    let rig = Rig::new(1);
    let id_with = |token| {
        let link = rig.link_with(Key::new([1; 32]).issue(rig.pass(token))).known_as(ClientId(7));
        rig.simulation.run(link.call(delayed(0))).unwrap().delay_millis
    };
    assert_eq!(id_with(1), id_with(1));
    assert!(id_with(1) != id_with(2) && id_with(1) != 7);
}
