<?php

// Messages go through a consumer group. A delayed one waits in a sorted set first.

declare(strict_types=1);

use Symfony\Component\Messenger\Bridge\Redis\Transport\Connection;

require 'Symfony/Component/Messenger/autoload.php';
require 'Symfony/Component/Messenger/Bridge/Redis/autoload.php';

function connect(string $port, string $consumer): Connection
{
    $options = ['delete_after_ack' => true, 'redeliver_timeout' => 1, 'claim_interval' => 50];
    return Connection::fromDsn("redis://127.0.0.1:$port/jobs/workers/$consumer", $options);
}

/** Waits for a message with this body, and returns its id. */
function receive(Connection $connection, string $body): string
{
    for ($deadline = time() + 60; time() < $deadline; usleep(20000)) {
        if ($message = $connection->get()) {
            check(str_contains(json_encode($message), $body), "expected $body");
            return $message['id'];
        }
    }
    throw new RuntimeException("$body never came");
}

function check(bool $holds, string $complaint): void
{
    if (!$holds) {
        throw new RuntimeException($complaint);
    }
}

$worker = connect($argv[1], 'first');
$worker->add('later', [], 500);
$worker->add('at once', []);
$worker->ack(receive($worker, 'at once'));
$worker->ack(receive($worker, 'later'));

// The first worker dies with a message, and the second claims it.
$worker->add('abandoned', []);
$id = receive($worker, 'abandoned');
$successor = connect($argv[1], 'second');
check(receive($successor, 'abandoned') === $id, 'another message was claimed');
$successor->ack($id);
check($successor->get() === null, 'a message is left');
