//! A quoted key that looks like a header which was sent twice.

use tower_idempotency::Profile;

use crate::support::*;

#[tokio::test]
async fn a_whole_quoted_string_is_one_key() {
    for profile in [Profile::default(), Profile::ietf()] {
        let app = App::counting(builder().profile(profile).build().unwrap());
        for (key, answer) in [
            (r#"" , ""#, "200 run 1"),
            (r#"" , ", " , ""#, "200 run 1 (replay)"),
            (r#"",""#, "200 run 2"),
            (",", "200 run 2 (replay)"),
            (r#""\"""#, "200 run 3"),
        ] {
            assert_eq!(app.send(post(key)).await.summary(), answer, "{key}");
        }
    }
}
