//! Each test plants one bug in a handler. The crash test must name it, and pass the sound form.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::{Request, State},
    http::StatusCode,
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Result},
};
use futures_util::{FutureExt, TryFutureExt};
use tokio::time::timeout;
use tower_idempotency::{
    Attempt, OnLapse, Recording,
    testing::{CrashTest, EffectError, World},
};

use super::{assert_fails, killable, request, serve};

/// `app` is told whether to be sound.
async fn assert_finds(
    app: impl Fn(World, bool) -> Router,
    check: impl Fn(&World) -> bool,
    words: &[&str],
) {
    let run = |is_sound| {
        let app = &app;
        CrashTest::new(move |world| app(world, is_sound))
            .check("the books agree", &check)
            .run(request)
    };
    assert_fails(run(false).await, words);
    run(true).await.unwrap();
}

fn plain<T: 'static>(world: World, handler: impl axum::handler::Handler<T, World>) -> Router {
    serve(world, |layer| layer, handler)
}

fn rejecting<T: 'static>(world: World, handler: impl axum::handler::Handler<T, World>) -> Router {
    serve(world, |layer| layer.on_lapse(OnLapse::Reject), handler)
}

#[tokio::test]
async fn the_bugs_that_real_kills_confirm() {
    let cures = ["put `charge` in `step_once`: take `attempt", "plain step `call`", "second key"];
    for (bug, cure) in killable::BUGS.into_iter().zip(cures) {
        let app = |world: World, is_sound| {
            let store = world.store();
            let provider = move |key| {
                let call = match key {
                    Some(key) => world.keyed_effect("charge", key),
                    None => world.effect("charge"),
                };
                call.err_into().boxed()
            };
            killable::app(store, Arc::new(provider), bug, is_sound)
        };
        assert_finds(app, |_| true, &["`charge` happened twice", "instance 1 dies", cure]).await;
    }
}

#[tokio::test]
async fn no_mark_before_an_effect_that_can_fail() {
    let app = |world, is_sound| {
        rejecting(world, async move |State(world): State<World>, attempt: Attempt| {
            if is_sound {
                attempt.mark_effect();
            }
            world.effect("charge").await
        })
    };
    assert_finds(app, |_| true, &["its answer is lost", "gives the key back", "happens again"])
        .await;
}

#[tokio::test]
async fn no_mark_before_a_panic() {
    let app = |world, is_sound| {
        rejecting(world, async move |State(world): State<World>, attempt: Attempt| {
            if is_sound {
                attempt.mark_effect();
            }
            if world.effect("charge").await.is_err() {
                std::panic::resume_unwind(Box::new("the charge failed"));
            }
        })
    };
    assert_finds(app, |_| true, &["gets an error or a panic", "happens again"]).await;
}

#[tokio::test]
async fn a_mark_that_the_takeover_does_not_heed() {
    let app = |world, is_sound| {
        plain(world, async move |State(world): State<World>, attempt: Attempt| {
            if is_sound && attempt.is_takeover() {
                return Err(StatusCode::PRECONDITION_FAILED);
            }
            attempt.mark_effect();
            Ok(world.effect("charge").await?)
        })
    };
    assert_finds(app, |_| true, &["takes the key over", "put `charge` in `step_once`"]).await;
}

#[tokio::test]
async fn a_takeover_that_fails_for_ever() {
    let app = |world, is_sound| {
        plain(world, async move |State(world): State<World>, attempt: Attempt| {
            if attempt.is_takeover() {
                return Err(StatusCode::from_u16(if is_sound { 412 } else { 500 }).unwrap());
            }
            attempt.mark_effect();
            Ok(world.effect("charge").await?)
        })
    };
    assert_finds(app, |_| true, &["still told to retry after 30 tries", "      ...\n"]).await;
}

#[tokio::test]
async fn a_timeout_that_is_taken_for_no_effect() {
    let app = |world, is_sound: bool| {
        plain(world, async move |State(world): State<World>, attempt: Attempt| {
            let is_harmless = |error: &EffectError| error.had_no_effect() || !is_sound;
            attempt.step_once_unless("sms", || world.effect("sms"), is_harmless).await
        })
    };
    assert_finds(app, |_| true, &["the step `sms` was cleared", "A timeout proves nothing"]).await;
}

#[tokio::test]
async fn a_timeout_that_is_taken_for_a_success() {
    let app = |world, is_sound: bool| {
        plain(world, async move |State(world): State<World>, attempt: Attempt| {
            let is_failure = |error: &EffectError| error.had_no_effect() || is_sound;
            let charge = async |key| match world.keyed_effect("charge", key).await {
                Err(error) if is_failure(&error) => Err(error),
                _ => Ok(()),
            };
            attempt.step("charge", charge).await
        })
    };
    let words = ["\"the books agree\" is false", "times out, and does not happen"];
    assert_finds(app, |world| world.count("charge") == 1, &words).await;
}

#[tokio::test]
async fn not_found_is_taken_for_proof_while_an_attempt_is_paused() {
    let app = |world, is_sound: bool| {
        plain(world, async move |State(world): State<World>, attempt: Attempt| -> Result<()> {
            let send = || attempt.step_once("sms", || world.effect("sms"));
            match send().await {
                Err(error) if error.is_outcome_unknown() && world.count("sms") == 1 => {
                    Ok(attempt.supply_step("sms", ()).await?)
                }
                Err(error) if error.is_outcome_unknown() && !is_sound => {
                    attempt.clear_step("sms").await?;
                    Ok(send().await?)
                }
                sent => Ok(sent?),
            }
        })
    };
    assert_finds(app, |_| true, &["instance 1 freezes", "instance 1 wakes", "was cleared"]).await;
}

#[tokio::test]
async fn a_retry_inside_a_step_once() {
    let app = |world, is_sound: bool| {
        plain(world, async move |State(world): State<World>, attempt: Attempt| {
            let send = async || match world.effect("sms").await {
                Err(error) if error.had_no_effect() || !is_sound => world.effect("sms").await,
                sent => sent,
            };
            attempt.step_once("sms", send).await
        })
    };
    assert_finds(app, |_| true, &["do not retry it inside `sms`"]).await;
}

fn is_paid_or_refunded(world: &World) -> bool {
    world.count("transfer") + world.count("refund") == 1
}

#[tokio::test]
async fn a_refund_after_a_transfer_that_only_timed_out() {
    let app = |world, is_sound: bool| {
        plain(world, async move |State(world): State<World>, attempt: Attempt| -> Result<_> {
            let transfer = async |key: String| match world.keyed_effect("transfer", &key).await {
                Err(_) if attempt.number() >= 3 => Ok(is_sound && !world.void(&key).await?),
                made => made.map(|()| true),
            };
            if attempt.step("transfer", transfer).await? {
                return Ok(StatusCode::CREATED.into_response());
            }
            attempt.step("refund", |key| world.keyed_effect("refund", key)).await?;
            Ok((StatusCode::UNPROCESSABLE_ENTITY, Recording::Keep).into_response())
        })
    };
    assert_finds(app, is_paid_or_refunded, &["`refund` happens", "void it at its provider"]).await;
}

/// No single fault shows this: the provider must be down, and then the instance must die.
#[tokio::test]
async fn a_decision_to_give_up_that_is_not_saved() {
    let app = |world, is_sound: bool| {
        plain(world, async move |State(world): State<World>, attempt: Attempt| -> Result<_> {
            let transfer = async |key: String| match world.keyed_effect("transfer", &key).await {
                Err(error) if attempt.number() >= 3 && error.had_no_effect() => {
                    Ok(is_sound && !world.void(&key).await?)
                }
                made => made.map(|()| true),
            };
            let is_paid = match is_sound {
                true => attempt.step("transfer", transfer).await?,
                false => {
                    attempt.mark_effect();
                    transfer(attempt.derive_key("transfer")).await?
                }
            };
            if is_paid {
                return Ok(StatusCode::CREATED.into_response());
            }
            world.keyed_effect("refund", attempt.derive_key("refund")).await?;
            Ok((StatusCode::UNPROCESSABLE_ENTITY, Recording::Keep).into_response())
        })
    };
    assert_finds(app, is_paid_or_refunded, &["is refused", "`refund` happens", "each decision"])
        .await;
}

#[tokio::test]
async fn a_final_refusal_that_is_not_saved() {
    let app = |world, is_sound: bool| {
        plain(world, async move |State(world): State<World>, attempt: Attempt| {
            match attempt.step("charge", |key| world.keyed_effect("charge", key)).await {
                Err(_) if !is_sound => StatusCode::PAYMENT_REQUIRED.into_response(),
                charged => charged.into_response(),
            }
        })
    };
    assert_finds(app, |_| true, &["402 Payment Required, and then 200 OK", "Recording::Keep"])
        .await;
}

#[tokio::test]
async fn an_id_that_is_made_outside_a_step() {
    let app = |world, is_sound: bool| {
        plain(world, async move |State(world): State<World>, attempt: Attempt| {
            let charge = |key| world.keyed_effect("charge", key).map_ok(|()| fastrand::u64(..));
            let id = attempt.step("charge", charge).await;
            id.map(|id| if is_sound { id } else { fastrand::u64(..) }.to_string())
        })
    };
    assert_finds(app, |_| true, &["both 200 OK, with different bodies", "the earlier try gets"])
        .await;
}

#[tokio::test]
async fn a_list_that_is_shorter_on_the_retry() {
    let app = |world, is_sound: bool| {
        plain(world, async move |State(world): State<World>, attempt: Attempt| -> Result<()> {
            let unpaid = ["alice", "bob"].into_iter().filter(|name| world.count(name) == 0);
            let mut unpaid: Vec<String> = unpaid.map(Into::into).collect();
            if is_sound {
                unpaid = attempt.step("list", async |_| Ok::<_, StatusCode>(unpaid)).await?;
            }
            for (index, name) in unpaid.iter().enumerate() {
                attempt.step(&format!("pay-{index}"), |key| world.keyed_effect(name, key)).await?;
            }
            Ok(())
        })
    };
    assert_finds(app, |world| world.count("bob") == 1, &["skips the step `pay-0`", "is false"])
        .await;
}

#[tokio::test]
async fn a_deploy_that_puts_a_step_in_front() {
    let app = |world, is_sound: bool| {
        plain(world, async move |State(world): State<World>, attempt: Attempt| {
            let mut names = vec!["charge"];
            if world.instance() > 1 {
                names.insert(usize::from(is_sound), "audit");
            }
            for name in names {
                attempt.step(name, |key| world.keyed_effect(name, key)).await?;
            }
            Result::<()>::Ok(())
        })
    };
    assert_finds(app, |_| true, &["ends in `step_invalid`", "same steps in the same order"]).await;
}

#[tokio::test]
async fn work_that_is_spawned_and_not_awaited() {
    let app = |world, is_sound: bool| {
        plain(world, async move |State(world): State<World>, attempt: Attempt| {
            let start = |key| async move {
                let task = tokio::spawn(async move {
                    tokio::time::sleep(Duration::from_secs(5)).await;
                    world.keyed_effect("email", key).await
                });
                if is_sound { task.await.unwrap() } else { Ok(()) }
            };
            attempt.step("email", start).await
        })
    };
    let words = ["gets 200 OK", "instance 1 dies", "finish them before you answer"];
    assert_finds(app, |world| world.count("email") == 1, &words).await;
}

#[tokio::test]
async fn an_effect_outside_the_layer() {
    let bill = async |State(world): State<World>, request: Request, next: Next| {
        world.effect("bill").await?;
        Ok::<_, EffectError>(next.run(request).await)
    };
    let app = |world: World, is_sound: bool| match is_sound {
        true => plain(world, async |State(world): State<World>, attempt: Attempt| {
            attempt.step_once("bill", || world.effect("bill")).await
        }),
        false => plain(world.clone(), async || ()).layer(from_fn_with_state(world, bill)),
    };
    assert_finds(app, |_| true, &["`bill` happened twice", "the effect is outside the layer"])
        .await;
}

#[tokio::test]
async fn a_retry_after_the_handlers_own_timeout() {
    let app = |world, is_sound: bool| {
        plain(world, async move |State(world): State<World>, attempt: Attempt| {
            let send = async || match timeout(Duration::from_secs(2), world.effect("sms")).await {
                Ok(sent) => Ok(sent?),
                Err(_) if is_sound => Err(StatusCode::GATEWAY_TIMEOUT),
                Err(_) => Ok(world.effect("sms").await?),
            };
            attempt.step_once("sms", send).await
        })
    };
    assert_finds(app, |_| true, &["its answer is lost", "do not retry it inside `sms`"]).await;
}

#[tokio::test]
async fn a_step_that_is_taken_after_the_answer() {
    let app = |world, is_sound: bool| {
        plain(world, async move |State(world): State<World>, attempt: Attempt| -> Result<()> {
            attempt.step("charge", |key| world.keyed_effect("charge", key)).await?;
            let sms =
                tokio::spawn(async move { attempt.step_once("sms", || world.effect("sms")).await });
            Ok(if is_sound { sms.await.unwrap() } else { Ok(()) }?)
        })
    };
    assert_finds(app, |_| true, &["The step `sms` was refused", "await every step"]).await;
}
